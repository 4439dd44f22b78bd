import cmbexplorer as cx
from cmbexplorer.runs.recipes import Given
from cmbexplorer.ui.controls import Controls


def test_a_released_slider_is_answered_after_its_run_has_begun_and_a_menu_at_once(state):
    controls = Controls(state)

    def shown(name):
        every = [each for group in controls.groups for each in group["controls"]]
        return controls.heard, next(each["value"] for each in every if each["name"] == name)

    controls.receive({"drag": "kappa_d", "value": 1.7})
    controls.receive({"set": "kappa_d", "value": 1.7, "number": 1})
    assert (state.settings.kappa_d, shown("kappa_d")) == (1.7, (0, 1.5))
    state.wait()
    assert shown("kappa_d") == (1, 1.7)
    controls.receive({"set": "level", "value": 2, "number": 2})
    assert shown("level") == (2, 2)


def test_the_sky_menu_keeps_a_given_sky_when_another_is_opened(state):
    mine = cx.simulate(2)
    state.use_data(Given(mine), "Mine")
    controls = Controls(state)
    state.use_data(Given(cx.simulate(1)), "Other")
    menu = next(each for each in controls.groups[0]["controls"] if each["name"] == "sky")
    values = {label: value for value, label in menu["options"]}
    assert menu["value"] == values["Data: Other"]
    controls.receive({"set": "sky", "value": values["Data: Mine"]})
    assert state.settings.recipe.sky.obs is mine
