data {
  int N;
  int n_groups;
  int n_scenarios;
  array[N] int group_id;
  array[N] int scenario_id;
  vector[N] y;
}
parameters {
  vector[2] centre;
  vector<lower=0, upper=100>[2] spread;
  real<lower=0, upper=100> noise;
  vector[n_groups] group;
  vector[n_scenarios] scenario;
}
model {
  centre ~ std_normal();
  group ~ normal(10 * centre[1], spread[1]);
  scenario ~ normal(10 * centre[2], spread[2]);
  y ~ normal(group[group_id] + scenario[scenario_id], noise);
}
