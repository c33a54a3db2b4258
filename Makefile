PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile
# On Linux, PyPI's PyTorch brings several GB of CUDA. Set this to the CPU index from PyTorch's install instructions.
TORCH_INDEX ?=

.PHONY: demo page check test lint docs media browser browser-runtime sound-server

demo: .venv/demo.done
	$(BIN)/python app.py

page: .venv/export.done
	$(BIN)/voicegrad export --output build/page
	$(BIN)/python -m http.server --bind 127.0.0.1 --directory build/page

check: lint
	$(PYTEST) -m "not shipped and not slow" $(ARGS)

test: .venv/dev.done browser browser-runtime sound-server
	$(PYTEST) $(ARGS)

lint: .venv/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/dev.done
	$(BIN)/mkdocs build

media: .venv/dev.done browser
	$(BIN)/python docs/make_media.py

# The demo's tests drive Chromium: the system's if there is one, else Debian's, else Playwright's own.
browser: .venv/dev.done
	@command -v chromium >/dev/null || command -v chromium-browser >/dev/null || \
	if [ "$$(id -u)" = 0 ] && grep -qs '^ID=debian' /etc/os-release; \
	then apt-get update -qq && apt-get install -y -qq chromium; \
	else $(BIN)/playwright install chromium; fi

# The static page's tests take onnxruntime-web from npm's cache, and are skipped where there is no npm.
browser-runtime: .venv/dev.done
	@if command -v npm >/dev/null; \
	then npm cache add "$$($(BIN)/python -c 'from voicegrad_hub.export.folder import PACKAGE; print(PACKAGE)')"; fi

# One test of `voicegrad live` starts a PulseAudio of its own, and is skipped where there is none.
sound-server:
	@if ! command -v pulseaudio >/dev/null && [ "$$(id -u)" = 0 ] && grep -qs '^ID=debian' /etc/os-release; \
	then apt-get update -qq && apt-get install -y -qq --no-install-recommends \
	pulseaudio pulseaudio-utils libportaudio2 libasound2-plugins; fi

.venv/%.done: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --upgrade pip
	$(if $(TORCH_INDEX),$(BIN)/python -m pip install --quiet --constraint constraints.txt --index-url "$(TORCH_INDEX)" torch)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
