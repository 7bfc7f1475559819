"""Every use of a dependency's private parts, one module for each dependency.

A use is checked when it is first needed. If a release has changed it, the library takes a slower
way that is public, or else raises an error that names the release.
"""
