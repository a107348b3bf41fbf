# The checks, longest first, and which needs another's results.
CHECKS := test wheel extras oldest serving lint

.PHONY: all $(CHECKS)
all: $(CHECKS)
extras oldest serving: wheel

$(CHECKS):
	@echo "== $@"; start=$$(date +%s); MAKEFLAGS= timeout --kill-after 20 1500 .ci/$@ 2>&1 && \
		echo "== $@ passed in $$(($$(date +%s) - start)) s"
