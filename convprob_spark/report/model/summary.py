"""``model.summary``. Matplotlib is slow to import, so it is imported only for a page or a figure."""

from typing import TYPE_CHECKING

from convprob_spark.model.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModelSummary(Summary):
    """``to_dict()`` gives the figures, ``str()`` the text of ``convprob fit``, and a notebook shows the report."""

    def to_html(self) -> str:
        """Return the page of ``convprob report``."""
        return self._page(whole=True)

    def figures(self) -> "dict[str, Figure]":
        """Return those of ``rates``, ``delay``, ``calibration``, ``effects`` and ``curves`` that the model has."""
        from convprob_spark.report.model.figures import draw

        return draw(self._model)

    def _repr_html_(self) -> str:
        return self._page(whole=False)

    def _page(self, whole: bool) -> str:
        from convprob_spark.report.model.page import model_page

        return model_page(self._model, whole).decode()
