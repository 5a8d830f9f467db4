"""Find every closed form that applies to a case."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.chain_form import chain_form
from agegrid.exact.division_form import division_form
from agegrid.exact.form import ClosedForm
from agegrid.exact.linear_form import linear_form
from agegrid.exact.patch import patch_form
from agegrid.exact.pure_birth_form import pure_birth_form
from agegrid.exact.renewal import volterra
from agegrid.exact.ring_form import ring_form
from agegrid.exact.spectral_form import spectral
from agegrid.exact.survivor_form import survivor_form
from agegrid.exact.wandering_form import in_habitat, without_space

_FINDERS: tuple[Callable[[Case], ClosedForm | None], ...] = (
    linear_form,
    survivor_form,
    pure_birth_form,
    division_form,
    volterra,
    chain_form,
)
_FINDERS_IN_SPACE = (ring_form, patch_form, spectral)


def _useful(form: ClosedForm) -> ClosedForm:
    """Without the fields that are infinite, or too uncertain to judge a solver by."""
    # An uncertain mean shows a feature that the rules missed, and then no estimate can be trusted.
    if "mean" in form.fields and not form.errors["mean"] <= 1e-6 * form.fields["mean"].max() + 1e-9:
        return ClosedForm(form.name, {}, {})
    keys = [
        key
        for key, field in form.fields.items()
        if np.isfinite(field).all()
        and form.errors[key] <= 1e-3 * abs(field).max() + 1e-6 * (key == "extinction") + 1e-12
    ]
    return ClosedForm(form.name, {key: form.fields[key] for key in keys}, {key: form.errors[key] for key in keys})


def closed_forms(case: Case) -> list[ClosedForm]:
    """Every exact answer that applies to the case and takes no more than seconds.

    Fields are on `case.times`, and densities are averages over the cells of `case.age_edges` and
    `case.cell_edges`. The two-age fields and f_n are there only if the case's [output] asks for them.
    """
    _ = case.survey  # an unsound rate is the case's error, and no reason to skip a form
    plain = without_space(case) if case.population.habitat else None
    forms = in_habitat(case, closed_forms(plain)) if plain else []
    for finder in _FINDERS_IN_SPACE if case.population.habitat else _FINDERS:
        with suppress(Refusal):
            if (form := finder(case)) is not None:
                forms.append(form)
    return [form for form in map(_useful, forms) if form.fields]
