data {
  int N;
  int D;
  matrix[N, D] x;
  array[N] int y;
}
parameters {
  real intercept;
  real<lower=0> overall;
  real<lower=0> slab;
  vector<lower=0>[D] own;
  vector[D] z;
}
model {
  vector[D] width = overall * own;
  intercept ~ normal(0, 5);
  overall ~ cauchy(0, 0.1);
  slab ~ inv_gamma(4, 4);
  own ~ cauchy(0, 1);
  z ~ std_normal();
  y ~ bernoulli_logit_glm(x, intercept, z .* width ./ sqrt(1 + square(width) / (4 * slab)));
}
