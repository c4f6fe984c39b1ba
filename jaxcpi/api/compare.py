"""Which defense hides the figure, and at what cost?"""

from collections.abc import Sequence
from typing import Any, Unpack

from jaxcpi.api.options import Options, as_tuple, request_of
from jaxcpi.api.result import Result, write_report
from jaxcpi.errors import InputError
from jaxcpi.report.comparison import comparison_report
from jaxcpi.report.comparison_page import comparison_page
from jaxcpi.report.comparison_text import comparison_summary
from jaxcpi.study import compare as study
from jaxcpi.study.audit.plan import check_auditable, plan_for_job
from jaxcpi.study.session.workspace import open_workspace


class Comparison(Result):
    """The result of ``compare``. Its verdict is that of the best defense."""

    _COMMANDS = ("compare",)

    def to_html(self) -> str:
        return comparison_page(self._report)

    def __str__(self) -> str:
        return comparison_summary(self._report)


def compare(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str],
    defenses: str | Sequence[str] | None = None,
    **options: Unpack[Options],
) -> Comparison:
    """Audit every defense at several strengths, and recommend one. The other arguments are those of ``audit``.

    Args:
        defenses: Only these, each a name or a name with strengths, such as ``["equalize", "dp-sgd=0.5,1"]``. One that
            does not apply to the data is listed under ``skipped``, with the reason.
    """
    if options.get("across") is not None:
        raise InputError("--across works with audit and protect. A drift is the table's, whichever defense is used.")
    if options.get("known_rows") is not None or options.get("poison") is not None:
        raise InputError("--known-rows and --poison work with audit and protect. Give them one --defense at a time.")
    field = study.parse_candidates(as_tuple(defenses), bool(options.get("quick")))
    # Each defense's fleets are stored under its own name, so a run with other defenses may share the folder.
    request = request_of("compare", data, label, secret, options)
    with open_workspace(request, check_auditable) as (experiment, runtime, out, _):
        plan = plan_for_job(experiment, runtime)
        result = Comparison(comparison_report(plan, request.question, study.compare(plan, runtime, field)))
        if out is not None:
            write_report(out, result.to_dict(), result.to_html())
    return result
