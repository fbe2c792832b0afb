import re

from tests.results import made


def test_a_design_without_error_bars_has_its_digits_and_no_interval():
    point = made.point(0.9116787462755642, lower=0.0, upper=1.0, cov=None)
    text = str(made.study("design", [point], value=point["value"], interval=[0.5, 3]))
    assert re.search(r"Value +0.911679\n +95% interval +unknown", text)
    assert "0.00e+00" not in text


def test_a_sweep_is_listed_by_value_with_the_numbers_of_its_results():
    points = [made.point(value, number=k + 1) for k, value in enumerate([3, 1, 2])]
    rows = re.findall(r"^ +(\d) .*result (\d)$", str(made.study("sweep", points)), re.MULTILINE)
    assert rows == [("1", "2"), ("2", "3"), ("3", "1")]
