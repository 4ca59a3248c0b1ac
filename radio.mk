# Targets that need the real UHD driver.

# On Linux pyuhd comes from the distribution, and works only with that distribution's Python and NumPy.
SYSTEM_PYTHON ?= /usr/bin/python3
RADIO_BIN := .venv-radio/bin
RADIO_PIP := $(RADIO_BIN)/pip install --quiet --disable-pip-version-check
SIMULATOR := build/uhd-simulator
system_package = $(SYSTEM_PYTHON) -c 'import importlib.util as u; s = u.find_spec("$(1)"); \
	print(s.submodule_search_locations[0]) if s else exit(1)'

.PHONY: radio test-uhd

radio: .venv-radio/.installed
	@command -v uhd_find_devices >/dev/null || \
		echo "A B2xx needs UHD's USB rules and firmware too: sudo apt install uhd-host; sudo uhd_images_downloader" >&2
	$(RADIO_BIN)/idmalab doctor

# Only the uhd package is linked in: the system's other packages would hide the ones installed here.
.venv-radio/.installed: pyproject.toml
	@$(call system_package,uhd) >/dev/null || \
		{ echo "$(SYSTEM_PYTHON) has no pyuhd. On Debian or Ubuntu: sudo apt install python3-uhd uhd-host python3-venv" >&2; exit 1; }
	$(SYSTEM_PYTHON) -m venv .venv-radio
	$(RADIO_PIP) --editable . "numpy==$$($(SYSTEM_PYTHON) -c 'import numpy; print(numpy.__version__[0])').*"
	ln -sfn "$$($(call system_package,uhd))" \
		"$$($(RADIO_BIN)/python -c 'import sysconfig; print(sysconfig.get_path("platlib"))')/uhd"
	touch $@

$(SIMULATOR)/.installed: .venv-radio/.installed
	$(RADIO_PIP) --upgrade --target $(SIMULATOR) gevent hypothesis msgpack pytest pyudev 'pyroute2<0.8' six
	ln -sfn "$$($(call system_package,usrp_mpm))" $(SIMULATOR)/usrp_mpm
	touch $@

# UHD's discovery broadcasts, so the tests get a network with nothing but loopback.
ISOLATED := unshare --map-root-user --net --pid --fork --kill-child

test-uhd:
	@if ! $(call system_package,uhd) >/dev/null 2>&1 || ! $(call system_package,usrp_mpm) >/dev/null 2>&1; then \
		echo "test-uhd skipped: $(SYSTEM_PYTHON) lacks pyuhd or its simulator (apt install python3-uhd python3-venv)."; \
	elif ! $(SYSTEM_PYTHON) -c 'import ensurepip' 2>/dev/null; then \
		echo "test-uhd skipped: $(SYSTEM_PYTHON) cannot make environments (apt install python3-venv)."; \
	elif ! $(ISOLATED) ip link set lo up 2>/dev/null; then \
		echo "test-uhd skipped: no network namespace can be made here. It needs unshare, iproute2, and user namespaces."; \
	else \
		$(MAKE) $(SIMULATOR)/.installed && \
		PYTHONPATH=$(CURDIR)/$(SIMULATOR) $(ISOLATED) sh -ec \
			'ip link set lo up; ip address add 127.0.0.254/8 dev lo; $(RADIO_BIN)/python -m pytest -m uhd tests/capture $(ARGS)'; \
	fi
