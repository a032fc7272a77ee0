data {
  int N;
  vector[N] y;
}
parameters {
  array[2] simplex[2] moves;
  positive_ordered[2] mu;
}
model {
  matrix[2, N] emissions;
  for (t in 1:N)
    for (k in 1:2)
      emissions[k, t] = normal_lpdf(y[t] | mu[k], 1);
  mu ~ normal([3, 10], 1);
  target += hmm_marginal(emissions, append_row(moves[1]', moves[2]'), [0.5, 0.5]');
}
