"""What a Stan program's text shows of its priors."""

import math
import re

import pytest
import zerovar as zv
from zerovar._sources.files.stan_constants import constants_of

FUNCTIONS = "real own_lpdf(real y, real a) { return normal_lpdf(y | a, 1); } void prior_lp(real a) { a ~ gamma(2, 2); }"


def read(parameters, model, transformed=""):
    source = f"""
    functions {{ {FUNCTIONS} }}
    data {{ real y; }} // model {{
    parameters {{ {parameters} }}
    transformed parameters {{ {transformed} }}
    model {{ {model} }}
    generated quantities {{ real log_lik = normal_lpdf(x | 0, 1); }}
    """
    return constants_of(source, dict.fromkeys(re.findall(r"\b[xz]\b", parameters), (3,)))


@pytest.mark.parametrize(
    "program",
    [
        ("real x, z;", "x ~ normal(0, 1); z ~ cauchy(x, 1); y ~ normal(z, 1);"),
        ("real<lower=0> x;", "x ~ normal(0, 1) T[0, ];"),
        ("real<lower=0.0> x;", "target += gamma_lupdf(x | 1, 1);"),
        ("real<lower=0> x;", "target += lprior;", "real lprior = normal_lpdf(x | 0, 2) - 1 * normal_lccdf(0 | 0, 2);"),
        ("real<lower=-y, upper=y> x;", "x ~ uniform(-y, y);"),
        ("real<lower=0, upper=1> x;", "y ~ normal(x, 1);"),
        ("matrix<offset=y, multiplier=2>[3, 2] x;", "to_vector(x) ~ std_normal();"),
        ("array[3] simplex[2] x;", "for (k in 1:3) { if (y > 0) x[k] ~ dirichlet([1, 1]); else { } }"),
        ("vector[3] x;", "x[1] ~ normal(0, 1); x[2:3] ~ normal(x[1:2], 1);"),
        ("real x;", "if (y > 0) x ~ normal(0, 1); else x ~ cauchy(0, 1);"),
        ("real<lower=0> x;", "x ~ own(1); /* x ~ normal(0, 1); */"),
        ("real x; vector[0] empty;", "x ~ normal(0, 1); target += log_mix(0.5, normal_lpdf(y | x, 1), 0);"),
    ],
)
def test_whole_priors(program):
    constants = read(*program)
    assert (constants.check(), constants.missing) == ((), 0)


@pytest.mark.parametrize(
    "program",
    [
        ("real x;", "y ~ normal(x, 1);"),
        ("real<lower=0> x;", "// x ~ gamma(1, 1);\n target += normal_lpdf(y | 0, x);"),
        ("vector[3] x; real z;", "z ~ normal(0, 1); real mean = sum(x); target += normal_lpdf(y | mean, 1);"),
        ("cov_matrix[3] x;", "y ~ normal(0, scale);", "real<lower=0> scale = x[1, 1];"),
    ],
)
def test_improper_priors(program):
    with pytest.raises(zv.InputError, match="prior of x is improper"):
        read(*program).check()


@pytest.mark.parametrize(
    ("program", "doubt"),
    [
        (("real<lower=0> x;", "x ~ normal(0, 1);"), "of x cuts"),
        (("real<lower=1> x;", "x ~ gamma(2, 1);"), "of x cuts"),
        (("real<lower=0, upper=5> x;", "x ~ normal(0, 1) T[0, ];"), "of x cuts"),
        (
            ("real<lower=0> z, x;", "z ~ cauchy(0, 1); x ~ cauchy(0, 1); target += -cauchy_lccdf(0 | 0, 1);"),
            "of x cuts",
        ),
        (("sum_to_zero_vector[3] x;", "x ~ normal(0, 1);"), "of x cuts"),
        (("ordered[3] x;", "x ~ normal([-1, 0, 1], 1);"), "of x cuts"),
        (("ordered[3] x;", "x ~ normal(0, 1); target += log(6);"), "of x cuts"),
        (("positive_ordered[3] x;", "x ~ normal(0, 1);"), "of x cuts"),
        (("real<lower=0, upper=10> x;", "y ~ normal(0, x);"), "gives x a prior"),
        (("simplex[3] x;", ""), "gives x a prior"),
        (("real x;", "target += -x^2 / 2;"), "on x do not"),
        (("real x;", "x ~ normal(0, 1); x ~ cauchy(0, 1);"), "on x do not"),
        (("real x;", "prior_lp(x);"), "on x do not"),
        (("real x;", "y ~ own(x);"), "on x do not"),
        (("real x;", "scale ~ gamma(1, 1);", "real scale = exp(x);"), "on scale, x do not"),
        (("vector[3] x;", "x ~ normal(0, 1); sum(x) ~ normal(0, 0.01);"), r"on sum\(x\) do not"),
        (("vector[3] x;", "x[2:3] ~ normal(x[1:2], 1);"), "on x do not"),
        (("vector[3] x;", "x[1] ~ normal(0, 1); x[3] ~ normal(0, 1);"), "on x do not"),
    ],
)
def test_doubts(program, doubt):
    constants = read(*program)
    (found,) = constants.check()
    assert re.search(doubt, found) and constants.missing == 0


@pytest.mark.parametrize(
    "program", [("ordered[3] x;", "x ~ normal(0, 1);"), ("positive_ordered[3] x;", "x ~ gamma(2, 1);")]
)
def test_exchangeable_elements_get_their_orders(program):
    constants = read(*program)
    assert (constants.check(), constants.missing) == ((), pytest.approx(math.log(6)))
