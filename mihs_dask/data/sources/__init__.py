"""Arrays, stores, frames and operators, turned into blocks of rows."""
