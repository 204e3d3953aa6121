"""Models of many shapes, to show that speed does not depend on one kind of structure."""

import data_fits
import fields
import networks
import planning
import plant

SUITE = {
    "water_network": networks.water_network,
    "power_flow": networks.power_flow,
    "spectrum_fit": data_fits.spectrum_fit,
    "logistic_regression": data_fits.logistic_regression,
    "burgers_control": fields.burgers_control,
    "radiating_cube": fields.radiating_cube,
    "blending": planning.blending,
    "portfolio": planning.portfolio,
    "reactor_train": plant.reactor_train,
}

# POUNCE 0.13 and Ipopt 3.14.19 both reach these objectives, at points that pass the check.
REFERENCE = {
    "water_network": 836.79267,
    "power_flow": 3026.2768,
    "spectrum_fit": 7.4694171,
    "logistic_regression": 424.56548,
    "burgers_control": 8.212261,
    "radiating_cube": 44.938908,
    "blending": 35230.86,
    "portfolio": 6.2248499,
    "reactor_train": 4856.1719,
}
