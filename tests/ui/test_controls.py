import cmbexplorer as cx
from cmbexplorer.runs.recipes import Given
from cmbexplorer.ui.controls import Controls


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
