data {
  int n;
  int J;
  int K;
  int S;
  array[n, J] int X;
}
transformed data {
  // For each of the first n species, the number of sites where it was seen.
  vector[n] sites = zeros_vector(n);
  int C = 0;
  for (s in 1:n)
    for (j in 1:J) {
      sites[s] += X[s, j] > 0;
      C += X[s, j] > 0;
    }
  // The C counts that are not zero, and the species of each.
  array[C] int counts;
  array[C] int species;
  int c = 0;
  for (s in 1:n)
    for (j in 1:J)
      if (X[s, j] > 0) {
        c += 1;
        counts[c] = X[s, j];
        species[c] = s;
      }
}
parameters {
  vector[2] centre;
  real<lower=0, upper=1> share;
  vector<lower=0>[2] spread;
  cholesky_factor_corr[2] correlation;
  array[S] vector[2] effects;
}
model {
  vector[S] occupancy = centre[1] + to_vector(effects[:, 1]);
  vector[S] detection = centre[2] + to_vector(effects[:, 2]);
  vector[S] log_present = log_inv_logit(occupancy);
  // A site with no sighting: the species is absent from it, or was missed K times.
  vector[S] log_unseen = log_sum_exp(log_present - occupancy,
                                     log_present + K * log1m_inv_logit(detection));
  centre ~ cauchy(0, 2.5);
  share ~ beta(2, 2);
  spread ~ cauchy(0, 2.5);
  correlation ~ lkj_corr_cholesky(2);
  effects ~ multi_normal_cholesky(zeros_vector(2), diag_pre_multiply(spread, correlation));
  counts ~ binomial_logit(K, detection[species]);
  target += n * log(share) + dot_product(sites, log_present[:n])
            + dot_product(J - sites, log_unseen[:n]);
  // A species that was never seen is either not in the region, or was unseen at all J sites.
  target += log(1 - share + share * exp(J * log_unseen[n + 1:]));
}
