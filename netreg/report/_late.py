"""Make a `Summary` without importing statsmodels before the first is wanted."""

from typing import TYPE_CHECKING

from netreg.report._content import Content
from netreg.report._disclosure import rule_from
from netreg.report._screen import disclosed
from netreg.report._style import Style, styled

if TYPE_CHECKING:
    from netreg.report._summary import Summary


def summarize(content: Content, style: Style, disclosure: object = False) -> "Summary":
    from netreg.report._summary import Summary  # which is slow to import

    if (rule := rule_from(disclosure)) is not None:
        content = disclosed(content, rule, style.decimals)
    return Summary(*styled(content, style))
