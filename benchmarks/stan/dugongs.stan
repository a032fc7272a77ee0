data {
  int N;
  vector[N] x;
  vector[N] Y;
}
parameters {
  real adult;
  real growth;
  real<lower=0.5, upper=1> decay;
  real<lower=0> precision;
}
model {
  adult ~ normal(0, 1000);
  growth ~ normal(0, 1000);
  precision ~ gamma(1e-4, 1e-4);
  Y ~ normal(adult - growth * exp(log(decay) * x), inv_sqrt(precision));
}
