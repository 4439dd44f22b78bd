"""From an observation and a model to maps, uncertainties and learned parameters."""
