BIN := .venv/bin

.PHONY: demo test test-install docs

# The real daemon on a simulated station: a fault, the alarm, and the recovery.
demo:
	@deploy/setup.sh demo
	@$(BIN)/fmwatch demo

test:
	@deploy/setup.sh test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# Install from a wheel and from a git URL, outside the checkout, and run each end to end.
test-install:
	@deploy/setup.sh test
	$(BIN)/pytest -v tests/e2e/check_install.py

docs:
	@deploy/setup.sh test
	$(BIN)/python -m fmwatch.config.reference > docs/configuration.md
