# `cmake --install`, and the Debian package that `cpack` makes of the same files.

set(generated ${PROJECT_BINARY_DIR}/share)
add_custom_command(
  OUTPUT ${generated}/pushfan.1 ${generated}/pushfan ${generated}/pushfan.fish
  COMMAND ${CMAKE_COMMAND} -E make_directory ${generated}
  COMMAND pushfan man > ${generated}/pushfan.1
  COMMAND pushfan completion bash > ${generated}/pushfan
  COMMAND pushfan completion fish > ${generated}/pushfan.fish
  DEPENDS pushfan)
add_custom_target(manual ALL DEPENDS ${generated}/pushfan.1)

install(TARGETS pushfan)
install(FILES ${generated}/pushfan.1 DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${generated}/pushfan DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(FILES ${generated}/pushfan.fish DESTINATION ${CMAKE_INSTALL_DATADIR}/fish/vendor_completions.d)
install(FILES packaging/pushfan.service DESTINATION lib/systemd/system)
install(FILES packaging/sysusers.conf DESTINATION lib/sysusers.d RENAME pushfan.conf)
install(FILES README.md TYPE DOC)
install(DIRECTORY docs config examples TYPE DOC)

set(CPACK_GENERATOR DEB)
set(CPACK_STRIP_FILES ON)
set(CPACK_PACKAGE_CONTACT "The pushfan maintainers")
set(CPACK_PACKAGE_DESCRIPTION "Sends one message to many browser subscriptions over pooled HTTP/2,
retries what can be retried, and reports a result for each.")
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "ca-certificates, passwd, tzdata")
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
file(GLOB CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA packaging/debian/*)
# Only the package puts a file under /etc; `cmake --install` stays inside its prefix.
configure_file(config/pushfan.yaml package/etc/pushfan/pushfan.yaml COPYONLY)
set(CPACK_INSTALLED_DIRECTORIES ${PROJECT_BINARY_DIR}/package/etc etc)
include(CPack)
