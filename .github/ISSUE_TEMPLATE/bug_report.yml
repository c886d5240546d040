name: Bug report
description: Something fails, or gives a result that is wrong.
labels: [bug]
body:
  - type: textarea
    id: observed
    attributes:
      label: What happened, and what did you expect?
      description: Include the whole error message or warning, if there is one.
    validations:
      required: true
  - type: textarea
    id: script
    attributes:
      label: A short script that shows it
      description: >-
        Use simulated or public data if you can. If there is a result, add the output
        of `print(maps.meta)`.
      render: python
    validations:
      required: true
  - type: textarea
    id: versions
    attributes:
      label: Versions
      description: The output of `pip list`, your Python version and your system.
      render: text
    validations:
      required: true
