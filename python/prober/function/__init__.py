"""Python functions as operators: in a live process by a decorator, and in a pipeline file by `function`."""
