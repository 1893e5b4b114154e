"""What `fit_each` found."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Scan:
    """The result of `fit_each`. Every array has a first axis for the groups.

    Attributes:
        groups: The label of each fit: a group, or a level of `by`. For a large sync
            file it is a record array, with `chromosome`, `position` and `allele`.
        estimates: By the names in `free`. NaN where a fit failed.
        standard_errors: From the observed information. One is infinite if the likelihood
            stays level beyond the estimate, as when an allele is lost at once.
        log_likelihood: At the estimates.
        converged: Whether a maximum was found, and passed the method's check.
        null_log_likelihood: The highest under `null`, or None if there is none.
        p_value: Of the likelihood ratio, among groups like this one that were simulated
            under the null. NaN where a fit failed.
        notes: For each fit, the reason for a failure or for caution, or "".
        q_value: The least false discovery rate at which each group is a discovery, by the
            rule of Benjamini and Hochberg.
        shared: What was estimated once from all groups, by name: what `shared` named, and
            any pool or size that the loci showed.
        shared_errors: The standard errors of those.
    """

    groups: np.ndarray
    estimates: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    log_likelihood: np.ndarray
    converged: np.ndarray
    null_log_likelihood: np.ndarray | None
    p_value: np.ndarray | None
    notes: np.ndarray
    q_value: np.ndarray | None = None
    shared: dict[str, Any] = dataclasses.field(default_factory=dict)
    shared_errors: dict[str, Any] = dataclasses.field(default_factory=dict)
    _columns: tuple[str, ...] = ()  # one name for each array, of those in `estimates`

    def to_dict(self) -> dict[str, Any]:
        """The columns of `to_dataframe`, by name."""
        columns: dict[str, Any] = {"group": self.groups}
        for name in self._columns or self.estimates:
            values, errors = self.estimates[name], self.standard_errors[name]
            for index in np.ndindex(values.shape[1:]):
                label = f"{name}{list(index)}" if index else name
                columns[label] = values[:, *index]
                columns[f"{label}_standard_error"] = errors[:, *index]
        columns["log_likelihood"] = self.log_likelihood
        if self.p_value is not None:
            columns |= {"p_value": self.p_value, "q_value": self.q_value}
        return columns | {"converged": self.converged, "note": self.notes}

    def to_dataframe(self) -> "pandas.DataFrame":
        """A row for each fit."""
        import pandas  # It is slow to import.

        columns = self.to_dict()
        if (
            self.groups.dtype.names
        ):  # The labels become tuples, as those of a small file are.
            columns["group"] = self.groups.tolist()
        return pandas.DataFrame(columns)

    def __repr__(self) -> str:
        names = ", ".join(self._columns or self.estimates)
        failed = int(np.sum(~self.converged))
        state = (
            f"{failed:,} did not converge; see `notes`" if failed else "all converged"
        )
        for name, value in self.shared.items():
            if not np.ndim(value):
                state += f"; {name} = {value:.4g} ± {self.shared_errors[name]:.2g}"
        return f"Scan of {names} in {len(self.groups):,} groups: {state}"
