<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <namespaces count="{count(//p:south/namespace::*)}"
        type="{//p:south/namespace::*[name() = substring-before(../@*, ':')]}">
      <xsl:copy-of select="//p:south/namespace::xsd"/>
      <xsl:for-each select="//p:south/namespace::*">
        <xsl:sort select="name()"/>
        <ns prefix="{name()}" uri="{.}" on="{name(..)}"/>
      </xsl:for-each>
    </namespaces>
  </xsl:template>
</xsl:stylesheet>
