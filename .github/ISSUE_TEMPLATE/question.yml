name: Question
description: The manual is unclear, or does not cover your case.
labels: [question]
body:
  - type: textarea
    id: question
    attributes:
      label: Your question
    validations:
      required: true
  - type: input
    id: page
    attributes:
      label: Where in the manual did you look?
