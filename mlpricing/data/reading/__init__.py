"""The one reader of users' files.

A file is first opened as a raw table, whatever its format (`opening`). One scan surveys how its
values are written, and from that each column gets one SQL expression that parses it
(`conversion`). `table` and `batches` apply those expressions.
"""
