"""The term language: text such as `u*u_x` is parsed to one tree, which both the solver and the estimator evaluate."""

from .checks import check_calls, check_edges, check_functions, check_terms
from .evaluation import evaluate, evaluate_padded, halo_of, padded_coordinates, padded_values
from .expression import RATE
from .functions import Functions, Multiplier, function_of, operators_of
from .library import MAX_TERMS, Library, is_by_field
from .matrices import evaluate_by_matrices, highest_order
from .monomials import differentiated_constant, multiplied_out
from .operators import Operator
from .parser import check_field_name, format_needed, with_numbers
from .shifts import about, degrees, expansion, rate_of, written_about
from .slopes import slope_of
from .supplied import Between, Past, is_mean, past_values, source_of
from .symbols import evaluate_by_symbols, reach_of
from .term import Term, as_factor, frame_mean, linear_part, parse_sum, parse_term, pasts_of, with_operators
from .vectors import VectorTerm, scalars_in, turned, velocity_names
from .walls import wall_terms, walls_at

__all__ = [
    "MAX_TERMS",
    "RATE",
    "Between",
    "Functions",
    "Library",
    "Multiplier",
    "Operator",
    "Past",
    "Term",
    "VectorTerm",
    "about",
    "as_factor",
    "check_calls",
    "check_edges",
    "check_field_name",
    "check_functions",
    "check_terms",
    "degrees",
    "differentiated_constant",
    "evaluate",
    "evaluate_by_matrices",
    "evaluate_by_symbols",
    "evaluate_padded",
    "expansion",
    "format_needed",
    "frame_mean",
    "function_of",
    "halo_of",
    "highest_order",
    "is_by_field",
    "is_mean",
    "linear_part",
    "multiplied_out",
    "operators_of",
    "padded_coordinates",
    "padded_values",
    "parse_sum",
    "parse_term",
    "past_values",
    "pasts_of",
    "rate_of",
    "reach_of",
    "scalars_in",
    "slope_of",
    "source_of",
    "turned",
    "velocity_names",
    "wall_terms",
    "walls_at",
    "with_numbers",
    "with_operators",
    "written_about",
]
