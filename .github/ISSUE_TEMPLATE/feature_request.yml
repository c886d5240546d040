name: Feature request
description: The package cannot answer your question, or cannot read your data.
labels: [enhancement]
body:
  - type: textarea
    id: goal
    attributes:
      label: What do you want to find out?
      description: Name the instrument, and the form in which you have its data.
    validations:
      required: true
  - type: textarea
    id: proposal
    attributes:
      label: What do you do today, and what would help?
