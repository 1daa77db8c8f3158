# examples/spark on real PySpark. Needs Java 17 or later.
SPARK_VENV := $(CACHE)/spark-$(firstword $(shell cksum tests/spark/requirements.txt))

$(SPARK_VENV)/ready:
	python3 -m venv $(SPARK_VENV)
	$(SPARK_VENV)/bin/pip install --quiet --disable-pip-version-check -r tests/spark/requirements.txt
	touch $@

.PHONY: spark
spark: wheel $(SPARK_VENV)/ready ## Test the Spark example on two executor processes
	@command -v java >/dev/null || { echo "make spark needs Java 17: apt-get install default-jre-headless" >&2; exit 1; }
	PATH="$(BIN):$(SPARK_VENV)/bin:$$PATH" PYTHONPATH="$(CURDIR)/examples/spark" python3 tests/spark/test_spark.py -v
	$(SPARK_VENV)/bin/pip $(INSTALL_WHEEL)
	PATH="$(SPARK_VENV)/bin:$$PATH" PYTHONPATH="$(CURDIR)/examples/spark" python3 tests/spark/test_frames.py -v
