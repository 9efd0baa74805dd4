# Each MODULE/NAME_test.c is one program. Other C files beside it, and those in support/, are shared helpers.
pkg_check_modules(CHECK REQUIRED IMPORTED_TARGET check)

file(GLOB helpers CONFIGURE_DEPENDS */*.c)
list(FILTER helpers EXCLUDE REGEX "_test\\.c$")
add_library(test_support STATIC ${helpers})
target_include_directories(test_support PUBLIC .)
target_compile_definitions(test_support PUBLIC PF_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
if(CMAKE_CROSSCOMPILING)
  target_compile_definitions(test_support PUBLIC PF_EMULATED)
endif()
# Check's macros mix signed and unsigned freely.
target_compile_options(test_support PUBLIC -Wno-conversion -Wno-format-extra-args)
target_link_libraries(test_support PUBLIC pf_server pf_sink pf_load PkgConfig::CHECK)

file(GLOB tests CONFIGURE_DEPENDS RELATIVE ${CMAKE_CURRENT_SOURCE_DIR} */*_test.c)
foreach(source IN LISTS tests)
  string(REGEX REPLACE "(.*)/(.*)\\.c" "\\1_\\2" name ${source})
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE test_support)
  add_test(NAME ${name} COMMAND ${name})
endforeach()
