"""Networks of coupled subsystems: their files, and the other ways to describe one."""
