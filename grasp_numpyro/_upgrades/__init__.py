"""What earlier releases saved, in today's form. No other folder knows how their files differ."""
