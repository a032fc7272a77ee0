data {
  int I;
  int J;
  array[I, J] int y;
}
parameters {
  vector<lower=0>[3] spread;
  real centre;
  vector[J] ability;
  vector<lower=0>[I] sharpness;
  vector[I] difficulty;
}
model {
  spread ~ cauchy(0, 2);
  centre ~ normal(0, 5);
  ability ~ normal(0, spread[1]);
  sharpness ~ lognormal(0, spread[2]);
  difficulty ~ normal(centre, spread[3]);
  for (i in 1:I)
    y[i] ~ bernoulli_logit(sharpness[i] * (ability - difficulty[i]));
}
