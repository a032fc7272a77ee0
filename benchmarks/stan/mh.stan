data {
  int M;
  int T;
  array[M] int y;
}
transformed data {
  int C = 0;
  for (i in 1:M)
    C += y[i] > 0;
  array[M] int most_caught_first = sort_indices_desc(y);
  array[C] int caught = most_caught_first[:C];
  array[M - C] int missed = most_caught_first[C + 1:];
}
parameters {
  real<lower=0, upper=1> share;
  real<lower=0, upper=1> catch_rate;
  real<lower=0, upper=5> spread;
  vector[M] z;
}
model {
  vector[M] logits = logit(catch_rate) + spread * z;
  z ~ std_normal();
  // An animal that was caught is real. Any other is either not real, or was missed T times.
  target += C * log(share) + binomial_logit_lupmf(y[caught] | T, logits[caught]);
  target += log(1 - share + share * exp(T * log1m_inv_logit(logits[missed])));
}
