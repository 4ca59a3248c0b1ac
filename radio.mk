# Targets that need the real UHD driver.
