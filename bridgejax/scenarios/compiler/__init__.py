"""From a `Scenario` to a `Problem`: conditions become arrays for one model.

Each number of a linear condition becomes a row of weights on the future. The law of
paths at a few parameter draws then shows which rows repeat or contradict others, and
which intervals can be met by construction. All of this runs once, before sampling.

Read `compilation` for the steps, then their files in the order in which they run:
`timeline`, `entries`, `growth`, `future` and `rows` (conditions to rows), `floors` and
`regimes`, `joint_law` and `screening`, `structural` (`driven_by` and `distributed`),
`assembly`, and `trials`. `policy` compiles losses and the conditions that have a `by`.
"""
