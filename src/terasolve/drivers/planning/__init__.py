"""The plan of a solve with a ``store``, and the forecast of a dry run.

`parts` takes a stack apart, and `stores` finds what earlier calls wrote for each part. `sampling`
reads and times a few rows, from which `prediction` estimates the iterations and the model error.
`costs` turns those into seconds, and `storage` chooses the cheapest way to hold each part. `plan`
runs these steps, `explanation` puts the choices in words, and `execution` carries them out.
`dry_run` and `forecast` add up the costs instead.
"""
