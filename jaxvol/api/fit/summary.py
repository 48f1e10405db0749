"""The summary table of a fit."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxvol.api.labels import JOINT
from jaxvol.data.names import printable


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """It prints as text and displays as HTML; its two tables are DataFrames."""

    title: str
    overview: pd.DataFrame
    coefficients: pd.DataFrame
    """Rows (asset, parameter): the estimate, its standard error, z, p-value and 95% interval."""

    @classmethod
    def of(
        cls,
        model: str,
        kind: str,
        params: pd.DataFrame,
        common: pd.Series,
        errors: list[Any] | None,
        overview: pd.DataFrame,
    ) -> "Summary":
        labels = [(JOINT, name) for name in common.index]
        labels += [(asset, name) for asset in params.index for name in params.columns]
        index = pd.MultiIndex.from_tuples(labels, names=["asset", "parameter"])
        table = pd.DataFrame({"estimate": np.append(common, params)}, index)
        if errors is None:
            return cls(model, overview, table)
        own, shared = errors[0].reindex_like(params), errors[1].reindex(common.index)
        table["std_error"] = np.append(shared, own)
        table["z"] = table.estimate / table.std_error
        table["pvalue"] = 2 * ndtr(-table.z.abs())
        table["lower_95"] = table.estimate - 1.959964 * table.std_error
        table["upper_95"] = table.estimate + 1.959964 * table.std_error
        return cls(f"{model}, with {kind} standard errors", overview, table)

    def __repr__(self) -> str:
        overview, coefficients = (
            x.rename(index=printable) for x in (self.overview, self.coefficients)
        )
        parts = (
            overview.to_string(float_format="{:.7g}".format),
            coefficients.to_string(float_format="{:.4g}".format),
        )
        return "\n\n".join([self.title, *parts])

    def _repr_html_(self) -> str:
        tables = self.overview._repr_html_() + self.coefficients._repr_html_()
        return f"<b>{html.escape(self.title)}</b>{tables}"
