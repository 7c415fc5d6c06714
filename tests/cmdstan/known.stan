// Small models with known answers. `on` chooses among them, so that one compilation serves all.
data {
  array[9] int<lower=0, upper=1> on;
  int<lower=0> N;
  array[N] int counts;
  array[N] int successes;
  array[N] int choices;
  array[N] vector[2] pairs;
  int<lower=0> J;
  vector[J] y;
}
parameters {
  array[on[1]] real<lower=0> rate;
  array[on[2]] real<lower=0, upper=1> chance;
  array[on[3]] simplex[3] shares;
  array[on[4]] cov_matrix[2] Sigma;
  array[on[5]] cholesky_factor_corr[3] L;
  array[on[6]] corr_matrix[3] Omega;
  ordered[3 * on[7]] cuts;
  array[on[8]] real<lower=-1, upper=2> inside;
  array[J > 0] real<lower=0> tau;
  vector[J] raw;
}
transformed parameters {
  vector[J] effect = J > 0 && on[9] ? tau[1] * raw : raw;
}
model {
  rate ~ gamma(3, 2);
  chance ~ beta(2, 3);
  for (k in 1:on[1]) counts ~ poisson(rate[k]);
  for (k in 1:on[2]) successes ~ binomial(5, chance[k]);
  for (k in 1:on[3]) {
    shares[k] ~ dirichlet([2, 3, 5]);
    choices ~ categorical(shares[k]);
  }
  for (k in 1:on[4]) {
    Sigma[k] ~ inv_wishart(6, identity_matrix(2));
    for (n in 1:N) pairs[n] ~ multi_normal([0, 0]', Sigma[k]);
  }
  for (k in 1:on[5]) L[k] ~ lkj_corr_cholesky(1);
  for (k in 1:on[6]) Omega[k] ~ lkj_corr(2);
  cuts ~ normal(0, 1);
  for (k in 1:on[8]) inside[k] ~ normal(0, 1) T[-1, 2];
  if (J > 0) {
    tau[1] ~ normal(0, 1) T[0, ];
    raw ~ normal(0, on[9] ? 1.0 : tau[1]);
    y ~ normal(effect, 1);
  }
}
generated quantities {
  matrix[2, J] replicated;
  for (j in 1:J) replicated[:, j] = [effect[j], normal_rng(effect[j], 1)]';
}
