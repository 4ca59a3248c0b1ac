from .air_format import AirFormat as AirFormat
