# What stage.py does, fast enough that capture is most of the time. Takes the variables stage, kind and input.
BEGIN { spec = ENVIRON["PROBER_SPEC"]; changed = "\"stage\":" stage }
{ sub(/"stage":[0-9]/, changed); print }
kind == "io" { printf "{\"output\":%d,\"inputs\":{\"%s\":[%d]}}\n", NR, input, NR >> spec }
kind == "exact" { printf "{\"output\":%d,\"any_of\":[{\"%s\":[%d]}]}\n", NR, input, NR >> spec }
