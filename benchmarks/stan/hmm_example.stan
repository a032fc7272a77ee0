data {
  int N;
  vector[N] y;
}
parameters {
  array[2] simplex[2] moves;
  positive_ordered[2] mu;
}
model {
  // The scaled forward algorithm is written out, because stanli does not have hmm_marginal.
  matrix[2, 2] arrivals = append_col(moves[1], moves[2]);
  matrix[2, N] emissions = exp(-0.5 * square(append_row(y' - mu[1], y' - mu[2])));
  vector[2] state = [0.5, 0.5]';
  vector[N] likelihoods;
  for (t in 1:N) {
    state = state .* emissions[:, t];
    likelihoods[t] = sum(state);
    state = arrivals * state / likelihoods[t];
  }
  mu ~ normal([3, 10], 1);
  target += log(likelihoods);
}
