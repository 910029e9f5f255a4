"""Jobs' temporary data on this node's tiers: `s3://scratch`, scratch directories, and zones."""
