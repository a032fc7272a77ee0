data {
  int N;
  int J;
  array[N] int county_idx;
  vector[N] floor_measure;
  vector[N] log_radon;
}
parameters {
  vector[2] centre;
  vector<lower=0>[2] spread;
  real<lower=0> noise;
  array[2] vector[J] z;
}
model {
  vector[J] level = centre[1] + spread[1] * z[1];
  vector[J] slope = centre[2] + spread[2] * z[2];
  centre ~ normal(0, 10);
  spread ~ std_normal();
  noise ~ std_normal();
  for (k in 1:2)
    z[k] ~ std_normal();
  log_radon ~ normal(level[county_idx] + slope[county_idx] .* floor_measure, noise);
}
