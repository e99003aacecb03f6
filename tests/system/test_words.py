from tracer_service.system.words import series


def test_a_series_has_one_and():
    assert [series("abcd"[:count]) for count in range(5)] == ["", "a", "a and b", "a, b and c", "a, b, c and d"]
