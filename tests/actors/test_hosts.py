from distopt.actors.hosts import Health, Host

SOUND, SICK = Host("1", "sound"), Host("2", "sick")


def test_a_host_is_set_aside_once_its_work_keeps_succeeding_elsewhere(caplog):
    health = Health()
    health.succeeded(SOUND, [(SICK, "ECC error"), (SICK, "ECC error")])
    health.succeeded(SICK, [(SOUND, "A mishap")])  # which clears its own record
    health.succeeded(SOUND, [(SICK, "ECC error"), (SOUND, "A mishap")])
    assert not health.set_aside
    health.succeeded(SOUND, [(SICK, "ECC error")])
    assert health.set_aside == {SICK.id}
    assert "The host sick is set aside" in caplog.text and "ECC error" in caplog.text
