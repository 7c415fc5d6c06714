"""The posterior's summary table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from zerovar._input.arrays import Floats
from zerovar._result.estimate import Estimate
from zerovar._result.markup import latex_table, markdown_table
from zerovar._result.publishing import methods_sentence, published
from zerovar._result.summary_table import SummaryTable
from zerovar._runtime.optional import require

if TYPE_CHECKING:
    import pandas
    import xarray

#: The columns that are about the sampler.
CONVERGENCE = ("ess_bulk", "ess_tail", "r_hat")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summary:
    """Means, standard deviations and quantiles with their Monte Carlo errors, and the plain chain's diagnostics.

    It prints as a table, in which 0.4214(7) is 0.4214 with an mcse of 0.0007. `mean`, `sd` and `quantiles` are each an
    `Estimate`, which also holds the plain figure and the variance reduction.

    Examples
    --------
    >>> import numpy as np, zerovar as zv
    >>> x = np.random.default_rng(0).normal(size=(4, 500, 2))
    >>> table = zv.summary(x, -x)
    >>> table.names, table.quantiles.mean[[0, 2], 0].round(3)
    (['x[0]', 'x[1]'], array([-1.645,  1.645]))
    """

    __module__ = "zerovar"

    mean: Estimate
    sd: Estimate
    #: Its first axis is `probs`.
    quantiles: Estimate
    probs: tuple[float, ...]
    #: The plain chain's rank-normalised effective sample sizes and R̂ (Vehtari and others, 2021), for each name.
    ess_bulk: Floats
    ess_tail: Floats
    r_hat: Floats
    #: The credible intervals, if `ci_prob` was given. Its first axis is (lower, upper).
    ci: Estimate | None = None
    ci_prob: float | None = None
    ci_kind: str = "eti"

    @property
    def names(self) -> list[str]:
        """One for each row."""
        return self.mean.names

    @property
    def method(self) -> str:
        """What was used for the means, in words."""
        return self.mean.method

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Details of the fit, and its warnings."""
        return self.mean.diagnostics

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each name, with mean, sd, q5 and so on, an mcse_ column for each, ess_bulk, ess_tail and r_hat.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(500, 2))
        >>> list(zv.summary(x, -x, probs=[0.025]).to_pandas())
        ['mean', 'sd', 'q2.5', 'mcse_mean', 'mcse_sd', 'mcse_q2.5', 'ess_bulk', 'ess_tail', 'r_hat']
        """
        pandas = require("pandas", "to_pandas")
        return pandas.DataFrame(self._columns(), index=pandas.Index(self.names, name="name"))

    def to_xarray(self) -> "xarray.Dataset":
        """The variables with the model's dimensions and coordinates, and the same columns along "summary".

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(500, 2))
        >>> chains = zv.Chains(x, -x, {"x": x}, dims={"x": ["side"]}, coords={"side": ["left", "right"]})
        >>> float(zv.summary(chains).to_xarray()["x"].sel(summary="sd", side="left").round(4))
        1.0
        """
        dataset = self.mean._dataset(self._columns())
        dataset.attrs["quantity"] = "summary"
        return dataset

    def to_markdown(
        self, *, digits: int | None = None, columns: Sequence[str] | Mapping[str, str] | None = None
    ) -> str:
        """The whole table in Markdown, with any warnings under it.

        Each figure ends at the last digit whose unit is at least 2 · mcse, after Flegal, Haran and Jones (2008).

        Parameters
        ----------
        digits
            So many decimals instead. A note lists the figures whose error does not support them.
        columns
            Some columns of `to_pandas`, or a dict from those to their headings. By default those that are printed.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(4, 500, 1))
        >>> table = zv.summary(x, -x, {"rate": 3 + x[..., 0]})
        >>> print(table.to_markdown(digits=2, columns={"mean": "Mean", "q95": "95%"}), end="")
        | name | Mean |  95% |
        | :--- | ---: | ---: |
        | rate | 3.00 | 4.64 |
        """
        return markdown_table(*published(self._table(), digits, columns))

    def to_latex(self, *, digits: int | None = None, columns: Sequence[str] | Mapping[str, str] | None = None) -> str:
        r"""The table of `to_markdown` as a LaTeX tabular that needs no package. Notes and warnings follow as comments.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(4, 500, 1))
        >>> print(zv.summary(x, -x, {"log_σ": x[..., 0]}).to_latex(digits=2, columns=["sd", "q5"]), end="")
        \begin{tabular}{lrr}
        \hline
        name          &   sd &      q5 \\
        \hline
        log\_$\sigma$ & 1.00 & $-1.64$ \\
        \hline
        \end{tabular}
        """
        return latex_table(*published(self._table(), digits, columns))

    def to_sentence(self) -> str:
        """A sentence for a methods section, with the largest mcse / sd and the worst diagnostics. Warnings follow it.

        Vehtari and others (2021) ask for those diagnostics, and Flegal, Haran and Jones (2008) for the error.

        Examples
        --------
        >>> import numpy as np, zerovar as zv
        >>> x = np.random.default_rng(0).normal(size=(4, 500, 1))
        >>> zv.summary(x, -x).to_sentence()[:80]
        'Posterior summaries were estimated from 2,000 draws with Stein control variates,'
        """
        return methods_sentence(self._table(), self.method, self.mean._draw_count)

    def _figures(self, field: str) -> dict[str, Floats]:
        """One field of each of the table's estimates, by its heading."""
        quantiles = np.reshape(getattr(self.quantiles, field), (len(self.probs), len(self.names)))
        moments = {"mean": np.ravel(getattr(self.mean, field)), "sd": np.ravel(getattr(self.sd, field))}
        ends = [] if self.ci is None else list(np.reshape(getattr(self.ci, field), (2, -1)))
        headings = [*map(quantile_label, self.probs), *self._ci_headings()]
        return moments | dict(zip(headings, [*quantiles, *ends], strict=True))

    def _ci_headings(self) -> list[str]:
        return [] if self.ci_prob is None else interval_labels(self.ci_kind, self.ci_prob)

    def _columns(self) -> dict[str, Floats]:
        errors = {f"mcse_{heading}": column for heading, column in self._figures("mcse").items()}
        return self._figures("mean") | errors | self._convergence()

    def _convergence(self) -> dict[str, Floats]:
        return {"ess_bulk": self.ess_bulk, "ess_tail": self.ess_tail, "r_hat": self.r_hat}

    def _table(self) -> SummaryTable:
        estimates, errors, reductions = (self._figures(field) for field in ("mean", "mcse", "variance_reduction"))
        return SummaryTable(
            self.names, self.mean._variables, estimates, errors, reductions, self._convergence(), self.diagnostics
        )

    def __repr__(self) -> str:
        return self._table().as_text()

    def _repr_html_(self) -> str:
        return self._table().as_html()


def quantile_label(prob: float) -> str:
    return f"q{100 * prob:.10g}"


def interval_labels(kind: str, prob: float) -> list[str]:
    """As in ArviZ."""
    return [f"{kind}{100 * prob:.10g}_{end}" for end in ("lb", "ub")]
