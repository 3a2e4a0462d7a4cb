"""Make a `Summary` without importing statsmodels before the first is wanted."""

from typing import TYPE_CHECKING

from netreg.report._content import Content

if TYPE_CHECKING:
    from netreg.report._summary import Summary


def summarize(content: Content) -> "Summary":
    from netreg.report._summary import Summary  # which is slow to import

    return Summary(content)
