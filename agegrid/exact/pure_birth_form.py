"""Recognise pure birth, and give each f_n that the case asks for by the best rule that is affordable."""

from contextlib import suppress

from agegrid.case.case import Case
from agegrid.errors import Refusal
from agegrid.exact.charts import charts_asked
from agegrid.exact.form import ClosedForm, compared
from agegrid.exact.pure_birth import is_pure_birth, pure_birth_cells


def pure_birth_form(case: Case) -> ClosedForm | None:
    if not is_pure_birth(case) or not case.population.has_newborns or case.survey.moving_breaks:
        return None
    sizes = [size for size in charts_asked(case) if size <= 6]
    knots = len(case.survey.ages.knots) + len(case.survey.times.knots)
    rough, fine = {}, {}
    for size in sizes:
        most_nodes = 8e6 / (len(sizes) * (size + 1) ** 2 * knots)
        for order in (8, 5, 3):
            with suppress(Refusal):
                fine[f"f{size}"] = pure_birth_cells(case, size, order, most_nodes)
                rough[f"f{size}"] = pure_birth_cells(case, size, order - 1 - order // 8, most_nodes)
                break
    return compared("pure birth", rough, fine)
