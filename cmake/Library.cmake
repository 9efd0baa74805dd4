# libpushfan: the API of include/pushfan/. Everything else in it is hidden, and what it does not use is left out.

add_library(libpushfan SHARED $<TARGET_OBJECTS:pf_webpush>)
set_target_properties(libpushfan PROPERTIES
  OUTPUT_NAME pushfan
  EXPORT_NAME pushfan
  LINKER_LANGUAGE C
  VERSION ${PROJECT_VERSION}
  SOVERSION ${PROJECT_VERSION_MAJOR})
target_link_libraries(libpushfan PRIVATE pf_p256)
target_include_directories(libpushfan INTERFACE
  $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
  $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)

add_executable(encrypt-example examples/encrypt.c)
target_link_libraries(encrypt-example PRIVATE libpushfan)

include(CMakePackageConfigHelpers)
set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/pushfan)
write_basic_package_version_file(pushfanConfigVersion.cmake COMPATIBILITY SameMajorVersion)

# The prefix is given relative to the .pc file, so that it holds for `cmake --install --prefix` and for the .deb.
file(RELATIVE_PATH pc_to_prefix ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
configure_file(packaging/pushfan.pc.in pushfan.pc @ONLY)

install(TARGETS libpushfan EXPORT pushfan)
install(EXPORT pushfan NAMESPACE pushfan:: FILE pushfanConfig.cmake DESTINATION ${package_dir})
install(FILES ${PROJECT_BINARY_DIR}/pushfanConfigVersion.cmake DESTINATION ${package_dir})
install(FILES ${PROJECT_BINARY_DIR}/pushfan.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
install(DIRECTORY include/pushfan TYPE INCLUDE)
