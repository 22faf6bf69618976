"""Matrix completion, and every other problem on the spectral form."""

from fo_relax.methods.spectral.admm import SpectralAdmm
from fo_relax.methods.spectral.direct import Direct, has_closed_form
from fo_relax.methods.spectral.factored import factored
from fo_relax.methods.spectral.growing import serves
from fo_relax.methods.spectral.linearised import alternating
from fo_relax.rounding.spectral import candidates
from fo_relax.routes import Route, deferred
from fo_relax.runtime.run import Run


def _fastest(run: Run) -> str:
    form = run.problem.form
    if has_closed_form(form):
        return "direct"
    return "factored" if serves(form) and min(form.shape) > 40 else "admm"


ROUTE = Route(
    methods={
        "admm": SpectralAdmm,
        "alternating": alternating,
        "factored": factored,
        "direct": Direct,
        "ipm": deferred("fo_relax.methods.ipm.spectral", "SpectralIpm"),
    },
    auto_method=_fastest,
    rounding=candidates,
)
