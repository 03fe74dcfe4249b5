"""Steps: functions from (session, typed request) to a typed reply. They know no protocol."""
