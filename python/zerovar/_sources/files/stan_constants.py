"""Where a Stan program's log density, with every constant of its statements, is not that of normalised priors."""

import math
import re
from collections.abc import Mapping

from zerovar._input.labels import listing
from zerovar._sources.constants import Constants
from zerovar._sources.files.stan_syntax import (
    Parameter,
    Term,
    assignment_of,
    blocks_of,
    names_in,
    parameters_of,
    statements_of,
    terms_of,
    without_terms,
)

_POSITIVE = {"lognormal", "chi_square", "inv_chi_square", "scaled_inv_chi_square", "exponential", "gamma", "inv_gamma"}
_POSITIVE |= {"weibull", "frechet", "rayleigh", "loglogistic"}
#: The constrained types, and the families that have just that support.
_FAMILIES_OF = {
    "simplex": {"dirichlet"},
    "corr_matrix": {"lkj_corr"},
    "cholesky_factor_corr": {"lkj_corr_cholesky"},
    "cov_matrix": {"wishart", "inv_wishart"},
    "cholesky_factor_cov": {"wishart_cholesky", "inv_wishart_cholesky"},
    "row_stochastic_matrix": {"dirichlet"},
    "column_stochastic_matrix": {"dirichlet"},
}
_PLAIN_TYPES = {"real", "vector", "row_vector", "matrix"}
#: These leave a flat prior a finite mass.
_BOUNDED_TYPES = {"simplex", "corr_matrix", "cholesky_factor_corr", "unit_vector"}
_BOUNDED_TYPES |= {"row_stochastic_matrix", "column_stochastic_matrix"}
#: A variable, perhaps indexed, transposed or reshaped.
_VARIATE = re.compile(r"(?:to_(?:vector|row_vector|matrix|array_[12]d)\()*([A-Za-z]\w*)(\[.*\])?'?\)*'?")


def constants_of(source: str, shapes: Mapping[str, tuple[int, ...]]) -> Constants:
    """`shapes` are those of the parameters that have any elements."""
    if not source:
        return Constants(doubts=["stanc could not print `model`, so nothing shows that its priors integrate to one."])
    program, constants = _Program(blocks_of(source)), Constants()
    cut_off, flat, unread = [], [], list(program.constraints)
    for parameter in program.parameters:
        name, priors = parameter.name, program.priors_of(parameter.name)
        if not any(re.split("[.:]", own)[0] == name for own in shapes):
            continue
        if not priors:
            if program.may_have_prior(name) or parameter.kind == "tuple":
                unread.append(name)
            elif not (parameter.kind in _BOUNDED_TYPES or (parameter.lower and parameter.upper)):
                constants.improper.append(name)
            elif (_number(parameter.lower), _number(parameter.upper)) != (0, 1):
                flat.append(name)
        elif not _covers(priors, name, shapes.get(name, ())) or program.has_two_priors(name):
            unread.append(name)
        elif program.is_exchangeable(parameter, priors):
            *batch, n = shapes[name]
            constants.missing += math.prod(batch) * math.lgamma(n + 1)
        elif not all(program.is_normalised(parameter, prior) for prior in priors):
            cut_off.append(name)
    if cut_off:
        constants.doubts.append(
            f"The declaration of {listing(cut_off)} cuts its prior off, and Stan does not renormalise that. So the "
            "marginal likelihood lacks a constant, such as log 2 for each half-normal element. Add T[L, U] to the "
            "statement, or subtract its _lccdf."
        )
    if flat:
        constants.doubts.append(
            f"No statement gives {listing(flat)} a prior, so Stan takes a density of one over its range, whatever its "
            "volume, and the marginal likelihood is off by that constant. State the uniform prior."
        )
    if unread:
        constants.doubts.append(
            f"The statements on {listing(dict.fromkeys(unread))} do not plainly give it one whole prior. The marginal "
            "likelihood is right only if they integrate to one, Jacobians included."
        )
    return constants


class _Program:
    def __init__(self, blocks: Mapping[str, str]) -> None:
        self.parameters = list(parameters_of(blocks.get("parameters", "")))
        self._own_families = set(re.findall(r"\breal\s+(\w+)_lp[dm]f\s*\(", blocks.get("functions", "")))
        statements = [
            own for name in ("transformed parameters", "model") for own in statements_of(blocks.get(name, ""))
        ]
        self._has_branches = "if" in names_in(blocks.get("model", ""))
        self._terms = [term for statement in statements for term in terms_of(statement)]
        #: Each serves one prior.
        self._tails = [term for statement in statements for term in terms_of(statement, "lc?cdf")]
        assignments = [found for statement in statements if (found := assignment_of(statement))]
        self._assignments = [(name, names_in(without_terms(right))) for name, right in assignments]
        #: What the user adds to the target by hand.
        self._added = [without_terms(right) for name, right in assignments if name in ("target", "jacobian")]
        self._added += [statement for statement in statements if re.search(r"_(lp|jacobian)\s*\(", statement)]
        own = {parameter.name for parameter in self.parameters}
        varying = self._depending_on(own)
        #: Variates that are neither data nor a parameter, such as a sum that is softly held at zero.
        self.constraints = [
            term.variate for term in self._terms if names_in(term.variate) & varying and _variable(term) not in own
        ]

    def priors_of(self, name: str) -> list[Term]:
        return [term for term in self._terms if _variable(term) == name]

    def has_two_priors(self, name: str) -> bool:
        """On all of it. In a program that has branches they are taken for alternatives."""
        return not self._has_branches and sum(term.variate == name for term in self._terms) > 1

    def may_have_prior(self, name: str) -> bool:
        """Through another variable, a term that was written by hand, or a function of the user's."""
        hidden = (" ".join(term.arguments) for term in self._terms if term.family in self._own_families)
        return bool(names_in(" ".join([*self.constraints, *self._added, *hidden])) & self._depending_on({name}))

    def is_exchangeable(self, parameter: Parameter, priors: list[Term]) -> bool:
        """Whether it is ordered with one prior for all elements, and nothing may have made up for the n! orders."""
        prior, lower = priors[0], "0" if parameter.kind == "positive_ordered" else ""
        return (
            parameter.kind in ("ordered", "positive_ordered")
            and (len(priors), prior.variate, prior.truncation) == (1, parameter.name, ())
            and all(math.isfinite(_number(argument)) for argument in prior.arguments)
            and prior.family not in self._own_families
            and not _is_tighter(lower, _support(prior)[0], 1)
            and not any(re.search(r"\w", added) for added in self._added)
        )

    def is_normalised(self, parameter: Parameter, prior: Term) -> bool:
        if prior.family in self._own_families:
            return True
        if parameter.kind not in _PLAIN_TYPES:
            return prior.family in _FAMILIES_OF.get(parameter.kind, ())
        natural = _support(prior)
        low, high = (given or own for given, own in zip(prior.truncation or ("", ""), natural, strict=True))
        if not (_is_tighter(parameter.lower, low, 1) or _is_tighter(parameter.upper, high, -1)):
            return True
        tails = (own for own in self._tails if (own.family, own.arguments) == (prior.family, prior.arguments))
        if tail := next((own for own in tails if own.variate in (parameter.lower, parameter.upper)), None):
            self._tails.remove(tail)
        return tail is not None

    def _depending_on(self, names: set[str]) -> set[str]:
        while more := {name for name, used in self._assignments if used & names} - names:
            names = names | more
        return names


def _variable(term: Term) -> str | None:
    match = _VARIATE.fullmatch(term.variate)
    return match[1] if match else None


def _covers(priors: list[Term], name: str, shape: tuple[int, ...]) -> bool:
    """False for a random walk with no start, and if indices that are numbers leave an element out."""
    if all(name in names_in(" ".join(prior.arguments)) for prior in priors):
        return False
    indices = [re.fullmatch(rf"{name}\[(\d+)\]", prior.variate) for prior in priors]
    return not all(indices) or len({index[1] for index in indices if index}) >= (*shape, 0)[0]


def _support(prior: Term) -> tuple[str, str]:
    if prior.family in _POSITIVE:
        return "0", ""
    if prior.family in ("beta", "beta_proportion"):
        return "0", "1"
    if prior.family == "von_mises":
        return "-pi()", "pi()"
    if prior.family in ("pareto", "pareto_type_2"):
        return prior.arguments[0], ""
    return (prior.arguments[0], prior.arguments[1]) if prior.family == "uniform" else ("", "")


def _is_tighter(bound: str, limit: str, side: int) -> bool:
    """Whether a declared bound may lie inside a density's own limit. `side` is 1 for lower ones, and −1 for upper."""
    return bool(bound) and bound != limit and not side * _number(bound) <= side * _number(limit)


def _number(text: str) -> float:
    """NaN for any other expression."""
    return float(text) if re.fullmatch(r"-?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text) else math.nan
