"""Make a `Summary` without importing statsmodels before the first is wanted."""

from typing import TYPE_CHECKING, Any

from netreg.report._content import Content
from netreg.report._style import styled

if TYPE_CHECKING:
    from netreg.report._summary import Summary


def summarize(content: Content, *style: Any, **more: Any) -> "Summary":
    """With the options of `styled`."""
    from netreg.report._summary import Summary  # which is slow to import

    return Summary(styled(content, *style, **more))
