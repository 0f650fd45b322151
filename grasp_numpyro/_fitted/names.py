"""What summaries and plots call a fit's response, its scales and its prior."""

from dataclasses import fields

from .._preparation.record import Record
from .tables import shorten


def outcome_name(record: Record | None, width: int = 26) -> str:
    """The response, and the label that counts as its success."""
    if record is None:
        return "the response"
    name = record.response
    if not record.options.family.is_binary:
        return shorten([name or "y"], width)[0]
    success = "1" if record.labels is None else record.labels[1]
    return " = ".join(shorten([text], width * 7 // 10)[0] for text in (name or "y", success))


def capitalized(text: str) -> str:
    """Unlike `str.capitalize`, this leaves the user's names as they are."""
    return text[0].upper() + text[1:]


def mean_name(record: Record | None) -> str:
    """What the expected response is."""
    return "mean of the response" if record is None else _filled(record.options.family.mean_title, record)


def scale_name(record: Record | None, width: int = 26) -> str:
    """What the linear predictor is."""
    return (
        "the linear predictor"
        if record is None
        else _filled(record.options.family.scale_title, record, width)
    )


def _filled(title: str, record: Record, width: int = 26) -> str:
    family = record.options.family
    return title.format(
        y=outcome_name(record, width),
        first=shorten(record.classes[:1], width)[0] if family.categories else "",
        mean="probability" if family.is_proportion or family.categories else "mean",
        link=family.link_scale,
        ratio=family.ratio_name,
    )


def ratio_name(record: Record | None) -> str:
    """What an exponentiated effect is, if it is anything."""
    if record is None:
        return "ratio"
    family = record.options.family
    if family.ratio_name is None:
        raise ValueError(
            f'The effects of family="{family.name}" are differences, not the logs of ratios, so leave out '
            "exponentiate. For a response that you logged yourself, take np.exp of the median and the bounds."
        )
    return family.ratio_name


def ratio_title(record: Record | None, width: int = 26) -> str:
    """The kind of ratio, and of what."""
    name = ratio_name(record)
    return capitalized(name if record is None else _filled(record.options.family.ratio_title, record, width))


def prior_name(record: Record) -> str:
    """The prior as a user would write it, without the arguments that have their defaults."""
    options = record.options
    if not record.penalized:
        return "no fixed effect is shrunk"
    given = ((item, getattr(options.prior, item.name)) for item in fields(options.prior))
    arguments = ", ".join(f"{item.name}={value!r}" for item, value in given if value != item.default)
    text = f"{type(options.prior).__name__}({arguments})"
    text += f" on {'standardized' if options.standardize else 'unstandardized'} columns"
    if options.unpenalized:
        own = f", {len(options.own_priors):,} with a given prior" if options.own_priors else ""
        text += f" ({len(options.unpenalized):,} unpenalized{own})"
    if options.slab is not None:
        text += f", with a slab of {options.slab:g}"
    return text
