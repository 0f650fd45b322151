import re

import pytest
import quickstart


@pytest.mark.slow
def test_the_quickstart_finds_the_known_predictors(capsys):
    quickstart.main()
    printed = capsys.readouterr().out
    leading = re.findall(r"^(\S+) +[15] ", printed, re.MULTILINE)[:2]
    assert set(leading) == {"bmi", "triglycerides"}
    error, baseline = map(float, re.search(r"RMSE is (\S+) \(predicting the mean: (\S+)\)", printed).groups())
    assert error < 0.9 * baseline
