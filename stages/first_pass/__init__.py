"""`--triage`: cheap attempts that spare most frames the pipeline, and the gate that spares hopeless ones."""
