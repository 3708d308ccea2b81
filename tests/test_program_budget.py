import program_budget

from ivjax._runtime import programs


def test_a_program_beyond_a_groups_budget_is_refused_and_a_shared_one_is_free():
    ledger = program_budget.Ledger({"small": 2})
    assert ledger.charge("small", [(min,), (max,)]) is None and ledger.charge("small", [(max,)]) is None
    assert "adds ['sum']" in ledger.charge("small", [(min,), (sum,)])


def test_every_quick_test_is_watched(request):
    assert "within_the_budget" in request.fixturenames and programs.kept.__module__ == program_budget.__name__
    assert sum(program_budget.BUDGET.values()) <= 104, "`make test` would take over three minutes"
