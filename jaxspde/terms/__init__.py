"""Terms as text: the solver and the estimator share this one meaning of `u*u_x`."""

from .evaluation import evaluate, evaluate_padded, halo_of, padded_coordinates
from .expression import RATE
from .library import MAX_TERMS, Library, is_by_field
from .matrices import evaluate_by_matrices, highest_order
from .monomials import differentiated_constant, multiplied_out
from .parser import check_field_name, is_extended, with_numbers
from .shifts import about, degrees, expansion, rate_of, written_about
from .slopes import slope_of
from .symbols import evaluate_by_symbols, reach_of
from .term import Term, as_factor, check_terms, linear_part, parse_sum, parse_term
from .walls import wall_terms, walls_at

__all__ = [
    "MAX_TERMS",
    "RATE",
    "Library",
    "Term",
    "about",
    "as_factor",
    "check_field_name",
    "check_terms",
    "degrees",
    "differentiated_constant",
    "evaluate",
    "evaluate_by_matrices",
    "evaluate_by_symbols",
    "evaluate_padded",
    "expansion",
    "halo_of",
    "highest_order",
    "is_by_field",
    "is_extended",
    "linear_part",
    "multiplied_out",
    "padded_coordinates",
    "parse_sum",
    "parse_term",
    "rate_of",
    "reach_of",
    "slope_of",
    "wall_terms",
    "walls_at",
    "with_numbers",
    "written_about",
]
