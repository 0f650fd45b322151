"""The one value that describes a model."""

import json
from dataclasses import dataclass, field

import numpyro.distributions as dist
import pytest

import grasp_numpyro as grasp
from grasp_numpyro._model.options import ModelOptions, _flag, _option


def through_json(options):
    return json.loads(json.dumps(options.saved(), default=lambda value: value.to_dict()))


def test_the_options_survive_json_and_can_be_hashed():
    options = ModelOptions.from_arguments(
        family="student_t", prior=grasp.GIGG(), standardize=False, sigma_prior=dist.HalfNormal(2.0)
    ).with_groups(["u", "v", "w"], {"g": ["w", "u"]}, "v")
    assert (options.groups.members, options.unpenalized) == (((0, 2),), (1,))
    assert options.likelihood_variables == ("beta", "intercept", "sigma", "df")
    assert {ModelOptions.from_saved(through_json(options))} == {options}


def test_a_new_option_is_one_field_and_is_saved_only_where_it_is_used():
    @dataclass(frozen=True)
    class Later(ModelOptions):
        robust: bool = field(default=False, metadata=_option(_flag))

    assert Later().saved() == ModelOptions().saved()
    assert Later.from_saved(through_json(ModelOptions())) == Later()
    assert Later.from_saved(through_json(Later.from_arguments(robust=True))).robust
    with pytest.raises(TypeError, match="robust must be True or False"):
        Later.from_arguments(robust="yes")
